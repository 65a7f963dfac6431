#!/usr/bin/env bash
# start.sh master | worker | submit [ARGUMENTS]: one role in a standalone cluster.
set -euo pipefail
role=${1:-}
shift || true

host=${BSA_HOST:-127.0.0.1}
port=${BSA_MASTER_PORT:-7077}
master=spark://${BSA_MASTER_HOST:-127.0.0.1}:$port
root=$(cd "$(dirname "$0")/.." && pwd)
export SPARK_LOCAL_IP=$host

case $role in
  master)
    export SPARK_MASTER_OPTS="-Dspark.master.rest.enabled=false ${SPARK_MASTER_OPTS:-}"
    exec "$SPARK_HOME/bin/spark-class" org.apache.spark.deploy.master.Master --host "$host" --port "$port" "$@"
    ;;
  worker)
    exec "$SPARK_HOME/bin/spark-class" org.apache.spark.deploy.worker.Worker --host "$host" "$@" "$master"
    ;;
  submit)
    # BSA_SUBMIT_OPTIONS holds further options for spark-submit, split at spaces.
    read -r -a options <<<"${BSA_SUBMIT_OPTIONS:-}"
    exec "$SPARK_HOME/bin/spark-submit" --master "$master" --conf "spark.driver.host=$host" \
      --properties-file "$root/conf/spark-defaults.conf" ${options[@]+"${options[@]}"} \
      "$root/jobs/submit.py" "$@"
    ;;
  *)
    echo "Usage: start.sh master | worker | submit [ARGUMENTS]" >&2
    exit 2
    ;;
esac
