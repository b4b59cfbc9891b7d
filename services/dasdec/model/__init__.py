"""What every layer agrees on: topologies, trace events and errors. Importing it loads nothing heavy."""
