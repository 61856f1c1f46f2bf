"""Print a summary for people or as JSON."""

import json
from typing import Any

_LINES = {
    "energy": "Energy              {:.8f} Ha (variational)",
    "reference_energy": "Mean field          {:.8f} Ha",
    "error": "Above full CI       {:.6f} Ha (chemical accuracy is 0.001594)",
    "sector": "Sector              {} (the energy is the lowest found in this sector only)",
    "spin_square": "<S^2>               {:.6f}",
    "variance": "Variance            {:.6f} Ha^2",
    "n_dets": "Determinants        {}",
    "n_images": "Images of each      {}",
    "energies": "Roots               {} Ha",
    "spin_squares": "<S^2> by root       {}",
    "excitation_energies": "Excitation energies {} Ha",
    "oscillator_strengths": "Oscillator strength {}",
    "occupations": "Natural occupations {}",
    "dipole": "Dipole              {} a.u.",
    "extrapolated_energy": "Extrapolated        {:.6f} Ha (not variational)",
    "extrapolation_uncertainty": "Uncertainty         {:.6f} Ha",
    "steps": "Steps               {}",
    "seconds": "Seconds             {:.1f}",
    "stopped_by": "Stopped by          {}",
    "out": "Stored in           {}",
}


def report(summary: dict[str, Any], as_json: bool) -> None:
    """Write to standard output."""
    if as_json:
        print(json.dumps(summary))
        return
    for key, line in _LINES.items():
        if key in summary:
            value = summary[key]
            print(
                line.format(
                    "  ".join(f"{x:.6f}" for x in value) if isinstance(value, list) else value
                )
            )
