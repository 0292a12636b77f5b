"""`python -m jaxeco`."""

from jaxeco.cli import main

if __name__ == "__main__":
    main(prog_name="jaxeco")
