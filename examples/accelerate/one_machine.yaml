# One process for each GPU of one machine; set num_processes to their number.
# On a machine without a GPU the processes run on the CPU.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 1
num_processes: 2
