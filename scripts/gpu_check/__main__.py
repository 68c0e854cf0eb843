from scripts.gpu_check.runner import main

main()
