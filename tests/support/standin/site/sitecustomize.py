"""Python imports this at start-up when its folder is on PYTHONPATH."""

from support.standin.install import install_from_environment

install_from_environment()
