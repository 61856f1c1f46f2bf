"""`python -m nosd_torch`, which is also how `torchrun -m` starts the command line."""

from nosd_torch.cli.main import main

raise SystemExit(main())
