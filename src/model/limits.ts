/** The limits that docs/storage.md states. Each keeps clear of one of SQLite's or V8's own. */
export const limits = {
  fields: 1000,
  valueBytes: 32 * 1024 * 1024,
  jsonDepth: 500,
  predicateDepth: 100,
  predicateTerms: 10_000,
  patternBytes: 50_000,
  selectorLength: 65_536,
} as const;

/** The highest detail level. Listing at it gives whole rows. */
export const MaxDetail = 9;
