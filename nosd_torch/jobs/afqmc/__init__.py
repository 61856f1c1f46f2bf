"""`nosd afqmc`: phaseless auxiliary-field Monte Carlo in ipie, on a stored state."""
