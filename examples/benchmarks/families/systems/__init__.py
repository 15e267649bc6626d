"""Studies with several requirements, random limits, or two discretisation sizes."""
