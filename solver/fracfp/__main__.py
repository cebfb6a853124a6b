"""`python -m fracfp`."""

from _fracfp_launcher import main

raise SystemExit(main())
