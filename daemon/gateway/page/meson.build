# Built into the gateway, and served by --http under their own names; index.html also at /.
page_files = files(
  'index.html',
  'icon.svg',
  'page.css',
  'chart.js',
  'daemon.js',
  'dom.js',
  'format.js',
  'history.js',
  'map.js',
  'model.js',
  'page.js',
  'palette.js',
  'summary.js',
  'table.js',
  'tables.js')
