"""The default method for linear plants. `loop` is the compiled path of one row; `cases` answers its alarms."""
