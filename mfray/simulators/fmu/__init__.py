"""FMUs as simulators. Only these modules import FMPy, and they load only for a study with one."""
