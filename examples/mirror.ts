// Mirrors a cluster's Pods, ReplicaSets and Deployments, and derives each Deployment's ready Pods.
// Run it with: npx tsx examples/mirror.ts --kubeconfig FILE [--store FILE]
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { And, bool, Eq, In, type Input, int, json, labels, model, open, text } from "modelwatch";
import { type KubeObject, ownerOf, printable } from "./kube-files.js";
import { connect, isGone, type Source } from "./kube-source.js";

const Resource = model("Resource", {
  uid: text("pk"),
  kind: text("key"),
  namespace: text("key"),
  name: text("key"),
  // No cascade: the cluster's garbage collector decides what goes, and the mirror follows.
  owner: text("fk(Resource)").nullable(),
  ready: bool(),
  labels: labels(),
  object: json<KubeObject>("d1"),
});
const Progress = model("Progress", { kind: text("pk"), resourceVersion: text() });
const Readiness = model("Readiness", {
  deployment: text("pk, fk(Resource +must +cascade)"),
  name: text(),
  pods: int(),
});

function toRow(kind: string, object: KubeObject): Input<typeof Resource> {
  const { uid, namespace = "", name, labels = {} } = object.metadata;
  const ready = object.status?.conditions?.some(
    (it) => it.type === "Ready" && it.status === "True",
  );
  return { uid, kind, namespace, name, owner: ownerOf(object), ready: !!ready, labels, object };
}

/** Lists where there is no version to resume from, then watches until the connection ends. */
async function follow({ kind, list, watch }: Source): Promise<void> {
  if (!db.get(Progress, kind)) {
    const { items, resourceVersion } = await list();
    const rows = items.map((item) => toRow(kind, item));
    const counts = await db.transaction((tx) => {
      tx.upsert(Progress, { kind, resourceVersion });
      return tx.reconcile(Resource, rows, { predicate: Eq("kind", kind) });
    });
    console.log(`${kind}: listed ${rows.length}, ${JSON.stringify(counts)}`);
  }
  const from = db.getOrThrow(Progress, kind).resourceVersion;
  for await (const { type, object, resourceVersion } of watch(from)) {
    // The change and the version commit together, so a restart neither repeats nor skips one.
    await db.transaction((tx) => {
      if (type === "DELETED") tx.delete(Resource, { uid: object.metadata.uid as string });
      else if (type !== "BOOKMARK") tx.upsert(Resource, toRow(kind, object));
      tx.upsert(Progress, { kind, resourceVersion });
    });
  }
}

async function mirror(source: Source): Promise<void> {
  let failures = 0;
  while (!stop.signal.aborted) {
    const before = db.get(Progress, source.kind)?.resourceVersion;
    const began = Date.now();
    try {
      await follow(source);
    } catch (error) {
      if (stop.signal.aborted) return;
      const gone = isGone(error);
      if (gone) await db.delete(Progress, source.kind);
      const cause = gone ? "its version has expired; listing again" : (error as Error).message;
      console.error(printable(`${source.kind}: ${cause}`));
    }
    const reached = db.get(Progress, source.kind)?.resourceVersion ?? before;
    failures = reached !== before || Date.now() - began > 60_000 ? 0 : failures + 1;
    const pause = Math.min(100 * 2 ** failures, 30_000) * (1 + Math.random() / 4);
    await sleep(pause, undefined, { signal: stop.signal }).catch(() => {});
  }
}

/** Recounts the Deployment that an object is, or belongs to. An unchanged count is no write. */
function recount(uid: string | null): Promise<void> {
  return db.transaction((tx) => {
    let found = uid === null ? undefined : tx.get(Resource, uid);
    if (found?.kind === "ReplicaSet" && found.owner) found = tx.get(Resource, found.owner);
    if (found?.kind !== "Deployment") return;
    const sets = tx.list(Resource, { predicate: Eq("owner", found.uid) }).map((set) => set.uid);
    const pods = tx.count(Resource, And(In("owner", sets), Eq("ready", true)));
    tx.upsert(Readiness, { deployment: found.uid, name: `${found.namespace}/${found.name}`, pods });
  });
}

function exit(error: Error): never {
  console.error(printable(error.message));
  process.exit(1);
}

const stop = new AbortController();
process.on("uncaughtException", exit);
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => stop.abort());

const { kubeconfig, store } = parseArgs({
  options: { kubeconfig: { type: "string" }, store: { type: "string", default: "mirror.db" } },
}).values;
if (!kubeconfig) exit(new Error("Usage: mirror.ts --kubeconfig FILE [--store FILE]"));
const sources = connect(kubeconfig, stop.signal);

// A cache can be listed again, so a change of models that cannot be migrated just empties it.
const db = await open(store, [Resource, Progress, Readiness], { reset: "on-mismatch" });
db.on("error", exit);
db.watch(Resource, async (e) => {
  await recount(e.model.kind === "Deployment" ? e.model.uid : e.model.owner);
  if (e.action === "updated" && e.updated.owner !== e.model.owner) await recount(e.updated.owner);
});
db.watch(Readiness, (e) => {
  const { name, pods } = e.action === "updated" ? e.updated : e.model;
  console.log(printable(`${name}: ${e.action === "deleted" ? "gone" : `${pods} ready`}`));
});

await Promise.all(sources.map(mirror));
await db.close();
// The client has no way to cancel a list, or a watch that has yet to be answered.
process.exit();
