"""From a design to a path of solutions, each with its exact degrees of freedom."""
