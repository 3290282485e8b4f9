import sys

from fem_isp.cli import main

sys.exit(main())
