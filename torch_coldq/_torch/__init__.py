"""What depends on how torch works inside. Every use of a private torch name is here."""
