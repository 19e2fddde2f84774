"""`python -m jaxfrk`."""

from jaxfrk.cli.app import main

main()
