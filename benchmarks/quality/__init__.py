"""PSNR on photographs and on flawed detectors."""
