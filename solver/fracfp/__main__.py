"""`python -m fracfp`."""

from fracfp.cli.main import main

raise SystemExit(main())
