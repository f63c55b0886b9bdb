from nashmesh.cli import main

main()
