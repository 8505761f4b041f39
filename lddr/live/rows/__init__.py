"""From messages to rows. `intake` joins the stages."""
