from fem_isp.cli import main

raise SystemExit(main())
