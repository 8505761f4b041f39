"""Every sentence about a fault, a finding or a meter, once. All that shows one to a person takes it from here."""
