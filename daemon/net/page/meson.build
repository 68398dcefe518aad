# Built into slubd, and served by --http under their own names; index.html also at /.
page_files = files('index.html', 'page.css', 'page.js')
