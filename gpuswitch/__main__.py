"""The entry point of `python -m gpuswitch`, which is the same as the `gpuswitch` command."""

from gpuswitch.cli import main

if __name__ == "__main__":
    main()
