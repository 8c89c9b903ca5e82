// Mirrors a cluster's Pods, ReplicaSets and Deployments, and derives each Deployment's ready Pods.
// Run it with: npx tsx examples/mirror.ts --kubeconfig FILE [--store FILE] [--nats URL]
import { parseArgs } from "node:util";
import { KubeConfig, type V1Pod } from "@kubernetes/client-node";
import { And, bool, control, Eq, In, int, model, open, relate, text } from "modelwatch";
import { mirror, Progress, resource, type Wire } from "modelwatch/kubernetes";

const Pod = model("Pod", { ...resource<V1Pod>(), ready: bool() });
const ReplicaSet = model("ReplicaSet", resource());
const Deployment = model("Deployment", resource());
const Readiness = model("Readiness", {
  deployment: text("pk, fk(Deployment +must +cascade)"),
  name: text(),
  pods: int(),
});

const isReady = (pod: Wire<V1Pod>): boolean =>
  pod.status?.conditions?.some((it) => it.type === "Ready" && it.status === "True") ?? false;

function run(signal: AbortSignal): void {
  const cluster = mirror(
    db,
    config,
    [
      { model: Pod, apiVersion: "v1", kind: "Pod", row: (pod) => ({ ready: isReady(pod) }) },
      { model: ReplicaSet, apiVersion: "apps/v1", kind: "ReplicaSet" },
      { model: Deployment, apiVersion: "apps/v1", kind: "Deployment" },
    ],
    { signal },
  );
  const related = [
    relate(ReplicaSet, (set) => set.owner),
    relate(Pod, (pod) => pod.owner && db.get(ReplicaSet, pod.owner)?.owner),
  ];
  control(db, Deployment, ({ key }) => recount(key), { related, after: cluster.synced(), signal });
}

/** An unchanged count is no write, and a Deployment that goes takes its count with it. */
function recount(uid: string): Promise<void> {
  return db.transaction((tx) => {
    const found = tx.get(Deployment, uid);
    if (!found) return;
    const sets = tx.list(ReplicaSet, { predicate: Eq("owner", uid) }).map((set) => set.uid);
    const pods = tx.count(Pod, And(In("owner", sets), Eq("ready", true), Eq("deleting", false)));
    tx.upsert(Readiness, { deployment: uid, name: `${found.namespace}/${found.name}`, pods });
  });
}

const line = (text: string): string => text.replace(/\s*\n\s*|\p{Cc}/gu, " ");
process.on("uncaughtException", (error) => {
  console.error(line(error.message));
  process.exit(1);
});

const flag = { type: "string" } as const;
const { values } = parseArgs({ options: { kubeconfig: flag, store: flag, nats: flag } });
if (!values.kubeconfig)
  throw new Error("Usage: mirror.ts --kubeconfig FILE [--store FILE] [--nats URL]");
const config = new KubeConfig();
config.loadFromFile(values.kubeconfig);

// A cache can be listed again, so a change of models that cannot be migrated just empties it.
const models = [Pod, ReplicaSet, Deployment, Readiness, Progress];
const db = await open(values.store ?? "mirror.db", models, { reset: "on-mismatch" });
db.on("error", (error) => console.error(line(error.message)));

db.watch(Readiness, (e) => {
  const { name, pods } = e.action === "updated" ? e.updated : e.model;
  console.log(line(`${name}: ${e.action === "deleted" ? "gone" : `${pods} ready`}`));
});
db.watch(
  Progress,
  (e) => {
    if (e.action === "deleted" || (e.action === "updated" && +e.model.listed === +e.updated.listed))
      return;
    const { source, rows, changes } = e.action === "updated" ? e.updated : e.model;
    console.log(`${source}: listed ${rows}, ${JSON.stringify(changes)}`);
  },
  { snapshot: false },
);

// With --nats, only the replica that leads mirrors and counts. The others get its rows.
let nats: { close(): Promise<void> } | undefined;
if (values.nats) {
  const { connect } = await import("@nats-io/transport-node");
  const { replicate } = await import("modelwatch/nats");
  const connection = await connect({ servers: values.nats, maxReconnectAttempts: -1 });
  replicate(db, connection, { stream: "mirror", lead: run });
  nats = connection;
} else {
  run(new AbortController().signal);
}

for (const signal of ["SIGINT", "SIGTERM"]) {
  process.once(signal, () => db.close().then(() => nats?.close()));
}
