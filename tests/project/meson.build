subdir('packages')
subdir('scripts')
