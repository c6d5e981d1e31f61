"""Steps and formulae that more than one method uses."""
