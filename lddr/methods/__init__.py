"""One small file a method, wiring the stages behind one interface."""
