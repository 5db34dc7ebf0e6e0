"""Log-linear models: generating classes, graphs, junction trees and design kernels."""
