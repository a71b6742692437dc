"""What all steps share: plans, policies, tolerances and polynomials."""
