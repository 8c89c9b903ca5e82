// Loads Kubernetes objects into a store, queries them, and watches them change.
// Run it with: npm start -- [FILE or FOLDER]...
import { Eq, int, json, labels, Match, model, open, type Row, text } from "modelwatch";
import { type KubeObject, keyOf, ownerOf } from "./kube-files/object.js";
import { printable } from "./kube-files/printable.js";
import { readObjects } from "./kube-files/read.js";

const Resource = model("Resource", {
  uid: text("pk"),
  kind: text("index(kind)"),
  namespace: text("index(kind)").default(""),
  name: text("index(kind)"),
  // Without +must, since an inventory may hold an object and not its owner.
  owner: text("fk(Resource +cascade)").nullable(),
  revision: int("incremented"),
  labels: labels(),
  // At detail 1, so lists leave it out unless they ask for it.
  object: json<KubeObject>("d1"),
});

function title({ kind, namespace, name }: Row<typeof Resource, 0>): string {
  return printable(`${kind} ${namespace && `${namespace}/`}${name}`);
}

// As when the output goes to `head`.
process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  if (error.code === "EPIPE") process.exit();
  throw error;
});

const objects = readObjects(process.argv.slice(2));
if (!objects) {
  // A file that could not be read has had its own message.
  if (!process.exitCode) console.error("Found no Kubernetes objects in YAML or JSON.");
  process.exit(1);
}

const db = await open(":memory:", [Resource]);

// Load: one call, one transaction.
await db.upsertMany(
  Resource,
  objects.map((object) => {
    const { namespace = "", name, labels } = object.metadata;
    const { kind } = object;
    return { uid: keyOf(object), kind, namespace, name, owner: ownerOf(object), labels, object };
  }),
);
console.log(`Loaded ${db.count(Resource)} objects`);
const kinds = db
  .query("select kind, count(*) as n from Resource group by kind order by n desc, kind")
  .as({ kind: text(), n: int() });
for (const { kind, n } of kinds) console.log(`${String(n).padStart(6)} ${printable(kind)}`);

// Watch: first the rows that are there, then parity, then each change.
let snapshot = 0;
const watch = db.watch(Resource, {
  created: () => snapshot++,
  parity: () => console.log(`\nWatching: a snapshot of ${snapshot} objects, then parity`),
  updated: (e) =>
    console.log(
      `  updated ${title(e.model)}: revision ${e.model.revision} -> ${e.updated.revision}`,
    ),
  deleted: (e) => console.log(`  deleted ${title(e.model)}`),
});
await watch.caughtUp();

// Query: by the most common label, and a page at a time.
const label = db
  .query(
    `select key, value from Resource, json_each(labels) group by key, value
     order by key = 'app' desc, count(*) desc, value limit 1`,
  )
  .as({ key: text(), value: text() })
  .first();
if (label) {
  const predicate = Match({ [label.key]: label.value });
  const count = db.count(Resource, predicate);
  console.log(`\nLabelled ${printable(`${label.key}=${label.value}`)}: ${count}`);
  const some = db.list(Resource, { predicate, sort: ["kind", "name"], page: { limit: 10 } });
  for (const row of some) console.log(`  ${title(row)}`);
  if (count > some.length) console.log(`  and ${count - some.length} more`);
}

let after: string | undefined;
for (const number of [1, 2]) {
  const { items, next } = db.page(Resource, { sort: ["name"], limit: 3, after });
  console.log(`\nPage ${number}, by name`);
  for (const row of items) console.log(`  ${title(row)}`);
  after = next;
  if (!after) break;
}

// Write: the watch prints what happens, the cascade included.
const [first] = db.list(Resource, { sort: ["name"], page: { limit: 1 } });
if (first) {
  console.log(`\nLabelling ${title(first)}`);
  await db.update(Resource, {
    uid: first.uid,
    labels: { ...first.labels, "modelwatch/seen": "yes" },
  });
  await watch.caughtUp();
}

const [deployment] = db.list(Resource, {
  predicate: Eq("kind", "Deployment"),
  sort: ["-namespace", "name"],
  page: { limit: 1 },
});
if (deployment) {
  console.log(`\nDeleting ${title(deployment)}`);
  await db.delete(Resource, deployment.uid);
  await watch.caughtUp();
}

console.log(`\n${db.count(Resource)} objects are left`);
await db.close();
