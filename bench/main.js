// npm run bench [-- SECTION...]. docs/performance.md describes the method.
import { cpus, totalmem } from "node:os";
import { growth } from "./growth.js";
import { mirroring } from "./mirror.js";
import { comparePeers } from "./peers.js";
import { differentPredicates } from "./predicate-watches.js";
import { labelSearch, reconciling } from "./queries.js";
import { queue } from "./queue.js";
import { memoryBound, scaling } from "./scale.js";
import { soak } from "./soak.js";
import { stalls } from "./stalls.js";
import { fanOut, latency } from "./watching.js";

const sections = {
  small: () => comparePeers(false),
  large: () => comparePeers(true),
  labels: labelSearch,
  reconcile: reconciling,
  stalls,
  shapes: () => import("./shapes/main.js").then((it) => it.queryShapes()),
  growth,
  watchers: () => fanOut().then(differentPredicates),
  latency,
  scale: scaling,
  memory: memoryBound,
  queue,
  mirror: mirroring,
  replicas: () => import("./replicas.js").then((it) => it.replicas()),
  soak,
};

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(sections);
if (!chosen.every((name) => Object.hasOwn(sections, name))) {
  console.error(`The sections are: ${Object.keys(sections).join(", ")}.`);
  process.exit(1);
}
const memory = Math.round(totalmem() / 2 ** 30);
console.log(`Node ${process.version}, ${cpus().length} × ${cpus()[0].model}, ${memory} GiB`);
for (const name of chosen) await sections[name]();
