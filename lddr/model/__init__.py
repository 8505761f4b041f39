"""The plant as the user wrote it: schema, equations, units, linear form, structure."""
