"""problem x methods x grid x trials -> tidy records, and the tables and pictures made of them."""
