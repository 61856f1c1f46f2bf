"""`nosd spectrum`: the lowest levels over all irreps, and spin ladders."""
