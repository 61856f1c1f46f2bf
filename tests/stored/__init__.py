"""Jobs as earlier releases stored them, named by their kind and format. Never write them again."""

from pathlib import Path

STORED = Path(__file__).parent
