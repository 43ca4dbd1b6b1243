subdir('store')
subdir('supply')
