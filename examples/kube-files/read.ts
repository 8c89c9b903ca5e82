// Reads Kubernetes objects from files, as kubectl, Helm and support bundles write them.
import { readdirSync, readFileSync, statSync } from "node:fs";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { decode } from "./decode.js";
import { JSON_FILE, toDocuments, YAML_FILE } from "./documents.js";
import type { KubeObject } from "./object.js";
import { printable } from "./printable.js";
import { latest, type Sighting, toSightings } from "./sightings.js";

const SAMPLE = fileURLToPath(new URL("../sample.json", import.meta.url));
const MOST_NAMED = 10;

const report = (line: string): void => console.error(printable(line));

/**
 * A file that cannot be read gets a line on stderr and a failing exit code. The rest still load.
 * The result is `undefined` where no file has an object, not even a deleted one.
 */
export function readObjects(paths: readonly string[]): KubeObject[] | undefined {
  // npm runs a script in the package's folder, and says in INIT_CWD where it was called from.
  const base = process.env.INIT_CWD ?? ".";
  const others: string[] = [];
  const sightings = (paths.length ? paths : [SAMPLE]).flatMap((path) =>
    readPath(resolve(base, path), others),
  );
  for (const path of others.slice(0, MOST_NAMED))
    report(`Passed over ${path}: not named .json, .jsonl, .ndjson, .yaml or .yml`);
  if (others.length > MOST_NAMED)
    report(`Passed over ${others.length - MOST_NAMED} more like them`);
  return sightings.length ? latest(sightings) : undefined;
}

/** In a folder, a file with the name of another format is added to `others`. */
function readPath(path: string, others: string[]): Sighting[] {
  try {
    if (!statSync(path).isDirectory()) return readFile(path);
    return readdirSync(path, { withFileTypes: true }).flatMap((entry) => {
      const inner = join(path, entry.name);
      if (entry.isDirectory() || JSON_FILE.test(inner) || YAML_FILE.test(inner))
        return readPath(inner, others);
      others.push(inner);
      return [];
    });
  } catch (error) {
    report(`Skipped ${path}: ${(error as Error).message}`);
    process.exitCode = 1;
    return [];
  }
}

function readFile(path: string): Sighting[] {
  const documents = toDocuments(decode(readFileSync(path)), path);
  const found = documents.map((document) => toSightings(document, path));
  const foreign = documents.filter((_, at) => !found[at]).map(({ line }) => line);
  if (foreign.length === documents.length) {
    report(`Passed over ${path}: it has no Kubernetes objects`);
  } else if (foreign.length) {
    const more = foreign.length > 1 ? ` and ${foreign.length - 1} more` : "";
    report(
      `Passed over the document at line ${foreign[0]}${more} of ${path}: not a Kubernetes object`,
    );
  }
  return found.flatMap((sightings) => sightings ?? []);
}
