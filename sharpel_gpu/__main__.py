"""Let `python -m sharpel_gpu` stand for `sharpel`."""

from sharpel_gpu.cli import main

if __name__ == "__main__":
    main(prog_name="sharpel")
