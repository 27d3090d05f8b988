// Scores a run of http-cache-tests. A test counts only if all that it depends on passed too.
// Usage: node cache-tests-score.mjs SUITE_FOLDER RESULTS_JSON
import { readFileSync } from 'node:fs'

const TARGETS = { required: 148, optimal: 68 }

const [suite, file] = process.argv.slice(2)
const groups = (await import(`${suite}/tests/index.mjs`)).default
const tests = new Map(groups.flatMap(group => group.tests).map(test => [test.id, test]))
const read = path => JSON.parse(readFileSync(path))
const unmet = (results, id) => (tests.get(id).depends_on ?? []).find(other => !passes(results, other))
const passes = (results, id) => results[id] === true && unmet(results, id) === undefined

const results = read(file)
for (const [kind, target] of Object.entries(TARGETS)) {
  const ids = [...tests.values()].filter(test => (test.kind ?? 'required') === kind && !test.browser_only).map(test => test.id)
  const failed = ids.filter(id => !passes(results, id))
  const passed = ids.length - failed.length
  console.log(`${kind}: ${passed} of ${ids.length} (target ${target})`)
  for (const id of failed) {
    console.log(`  ${id}: ${results[id] === true ? `needs ${unmet(results, id)}` : results[id]?.[1]}`)
  }
  if (passed < target) process.exitCode = 1
}
