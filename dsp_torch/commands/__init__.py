"""The work behind each command of `dsp-torch`, one module a command."""
