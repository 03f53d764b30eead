from prunetune.cli import main

main()
