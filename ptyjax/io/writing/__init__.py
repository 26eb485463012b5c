"""Result files and exports, each written whole or not at all."""
