"""From a formula and a frame to encoded factor columns and the products that they form."""
