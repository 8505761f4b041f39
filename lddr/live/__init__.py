"""`lddr stream`: messages from a source are gathered into rows, reconciled, saved and sent on."""
