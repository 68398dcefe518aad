slubctl = executable('slubctl', 'arguments.c', 'main.c', dependencies: [base, proto], install: true)
