subdir('crash')
subdir('stored')
subdir('soak')
subdir('fuzz')
