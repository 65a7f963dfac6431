import sys

from bsa_spark._cli.app import main

sys.exit(main())
