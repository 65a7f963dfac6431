"""Write the generated exports of one shop into a folder: python examples/make_shop.py FOLDER."""

import sys
from pathlib import Path

from bsa_spark._studies.shop_data import Shop

if __name__ == "__main__":
    Shop.generate(seed=0).write(Path(sys.argv[1]))
