"""The entry point of `softsensor` and of `python -m gateway`."""

import os


def main() -> None:
    # Must precede NumPy's import: on matrices this small, BLAS threads only add jitter.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from gateway.tools.cli.app import run_app

    run_app()


if __name__ == "__main__":
    main()
