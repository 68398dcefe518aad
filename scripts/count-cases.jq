# Turns each record of meson's testlog.json into "PASSED FAILED SKIPPED". The cases of CMocka, TAP
# and pytest count one by one, and any other program counts as one.
(.stdout // "" | split("\n")) as $lines
| def count(pattern): $lines | map(select(test(pattern))) | length;
  def pytest(outcome):
    [$lines[] | select(test("^=+ .* in [0-9.]+s.* =+$")) | scan("([0-9]+) (?:\(outcome))")[0]
     | tonumber] | add // 0;
  count("^ok .*# SKIP") as $tap_skipped
| count("\\[ RUN      \\] ") as $run
| count("\\[       OK \\] ") as $ok
# CMocka repeats the names of skipped cases after the line that ends their group.
| (reduce $lines[] as $line ({ running: false, skipped: 0 };
     if $line | contains("[ RUN      ] ") then .running = true
     elif $line | contains("[==========] ") then .running = false
     elif .running and ($line | contains("[  SKIPPED ] ")) then .running = false | .skipped += 1
     else . end) | .skipped) as $skipped
| { passed: ($ok + count("^ok ") - $tap_skipped + pytest("passed")),
    failed: ([$run - $ok - $skipped, 0] | max + count("^not ok ") + pytest("failed|error")),
    skipped: ($skipped + $tap_skipped + pytest("skipped|xfailed")) } as $cases
# The program's own result has the last word: it may crash or leak after its last case.
| .result as $result
| $cases
# A program that announces its cases and then runs none has tested nothing.
| if count("^1\\.\\.0$|\\[==========\\] 0 test") > 0 then .failed = ([.failed, 1] | max)
  elif $result == "SKIP" then .skipped = ([.skipped, 1] | max)
  elif $result != "OK" and $result != "EXPECTEDFAIL" then .failed = ([.failed, 1] | max)
  elif .passed + .failed + .skipped == 0 then .passed = 1
  else . end
| "\(.passed) \(.failed) \(.skipped)"
