"""Generated from proto/dasdec/v1 by `make proto`. Do not edit."""
