"""How good a result is: VI, run length, PSNR and matching."""
