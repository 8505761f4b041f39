"""Results for people: the HTML report and figures for notebooks."""
