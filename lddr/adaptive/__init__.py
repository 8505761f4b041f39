"""The default method for linear plants. `loop` is the path of one row; `casebook` is where its alarms go."""
