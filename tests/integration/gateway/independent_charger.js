// Plays one session with ocpp-rpc in strict mode, and prints what it saw as JSON.
// Usage: node independent_charger.js URL ID PASSWORD PROTOCOL
const { RPCClient, createRPCError } = require("ocpp-rpc");

const [endpoint, identity, password, protocol] = process.argv.slice(2);
const client = new RPCClient({
  endpoint, identity, password, protocols: [protocol], strictMode: true, reconnect: false,
});
const old = protocol === "ocpp1.6";
const seen = { calls: [], profiles: [], violations: [] };
const stamp = (agoS = 0) => new Date(Date.now() - 1000 * agoS).toISOString();
const accepted = () => ({ status: "Accepted" });
const pick = ({ component, variable }) => ({ component, variable });

let steered, listed;
const hasTags = new Promise((resolve) => (listed = resolve));
const mayCharge = new Promise((resolve) => (steered = resolve));
const answers = {
  GetConfiguration: () => ({
    configurationKey: [{ key: "ChargingScheduleAllowedChargingRateUnit", readonly: true, value: "Current" }],
  }),
  GetVariables: ({ getVariableData }) => ({
    getVariableResult: getVariableData.map((v) => ({ ...pick(v), attributeStatus: "UnknownVariable" })),
  }),
  SetVariables: ({ setVariableData }) => ({
    setVariableResult: setVariableData.map((v) => ({ ...pick(v), attributeStatus: "Accepted" })),
  }),
  ChangeConfiguration: accepted,
  ClearChargingProfile: accepted,
  SendLocalList: () => (setImmediate(listed), accepted()),
  SetChargingProfile: (params) => {
    const profile = params.csChargingProfiles || params.chargingProfile;
    seen.profiles.push(profile);
    const periods = [profile.chargingSchedule].flat()[0].chargingSchedulePeriod;
    if (profile.transactionId && periods[0].limit > 0) setImmediate(steered);
    return accepted();
  },
};
client.on("strictValidationFailure", ({ method, error }) => seen.violations.push(`${method}: ${error}`));
client.on("badMessage", ({ error }) => seen.violations.push(String(error)));
client.handle(({ method, params }) => {
  seen.calls.push(method);
  if (!answers[method]) throw createRPCError("NotImplemented");
  return answers[method](params);
});

async function session16() {
  const status = (status) => client.call("StatusNotification", { connectorId: 1, errorCode: "NoError", status });
  await client.call("BootNotification", { chargePointVendor: "Independent", chargePointModel: "M" });
  await status("Preparing");
  seen.verdict = (await client.call("Authorize", { idTag: "TAG-A" })).idTagInfo.status;
  const start = { connectorId: 1, idTag: "TAG-A", meterStart: 1000, timestamp: stamp(60) };
  const { transactionId } = await client.call("StartTransaction", start);
  await status("Charging");
  await mayCharge;
  const meterValue = [{ timestamp: stamp(), sampledValue: [{ value: "1090" }] }];
  await client.call("MeterValues", { connectorId: 1, transactionId, meterValue });
  await client.call("StopTransaction", { transactionId, meterStop: 1100, timestamp: stamp() });
  await status("Available");
}

async function session2() {
  const idToken = { idToken: "TAG-A", type: "ISO14443" };
  const status = (connectorStatus) =>
    client.call("StatusNotification", { evseId: 1, connectorId: 1, connectorStatus, timestamp: stamp() });
  let seqNo = 0;
  const event = (eventType, value, timestamp, more) =>
    client.call("TransactionEvent", {
      eventType, timestamp, triggerReason: "Trigger", seqNo: seqNo++,
      transactionInfo: { transactionId: "tx-1", chargingState: "Charging" },
      meterValue: [{ timestamp, sampledValue: [{ value }] }], ...more,
    });
  await client.call("BootNotification", { reason: "PowerUp", chargingStation: { vendorName: "Independent", model: "M" } });
  await status("Occupied");
  seen.verdict = (await client.call("Authorize", { idToken })).idTokenInfo.status;
  await event("Started", 1000, stamp(60), { evse: { id: 1, connectorId: 1 }, idToken });
  await mayCharge;
  await event("Updated", 1090, stamp());
  await event("Ended", 1100, stamp());
  await status("Available");
}

setTimeout(() => {
  console.error("the session did not finish", JSON.stringify(seen));
  process.exit(1);
}, 60_000).unref();

(async () => {
  await client.connect();
  await (old ? session16() : session2());
  await hasTags;
  await client.call("Heartbeat", {});
  await client.close();
  console.log(JSON.stringify(seen));
})().catch((error) => {
  console.error(error, seen);
  process.exit(1);
});
