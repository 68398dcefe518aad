subdir('stored')
subdir('crash')
subdir('soak')
subdir('fuzz')
