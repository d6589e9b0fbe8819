"""What a path is worth: degrees of freedom, the noise level, and the criteria that choose λ."""
